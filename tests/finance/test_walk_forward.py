import cvxpy as cp
import numpy as np
import pytest

import jsisdp as js
from jsisdp.finance import walk_forward
from tests.finance.markets import MIX, market

RETURNS, WINDOW, COST = market(), 30, 0.01


def run(returns, **options):
    options = {"window": WINDOW, "periods_per_year": 52} | options
    return js.finance.backtest(returns, -1, **options)


def assert_sound(result):
    for ledger in result.ledgers.values():
        assert ledger.weights.min() >= 0
        np.testing.assert_allclose(ledger.weights.sum(axis=1), 1, rtol=0, atol=1e-15)
    assert np.isfinite([*result.tracking_error.values(), *result.turnover.values()]).all()


@pytest.fixture(scope="module")
def result():
    return run(RETURNS, cost=COST)


def test_the_books_agree_with_counting_shares(result):
    prices = np.cumprod(1 + RETURNS[:, :4], axis=0)[WINDOW - 1 :]
    assert_sound(result)
    for name, ledger in result.ledgers.items():
        shares, wealth, traded = ledger.weights[0] / prices[0], [1.0], 0.0
        for weights, opening, close in zip(ledger.weights, prices, prices[1:], strict=False):
            moved = np.abs(weights * wealth[-1] - shares * opening).sum()
            shares = weights * (wealth[-1] - COST * moved) / opening
            traded += moved / wealth[-1]
            wealth.append(shares @ close)
        misses = np.diff(wealth) / wealth[:-1] - RETURNS[WINDOW:, 4]
        assert result.tracking_error[name] == pytest.approx(misses.std(ddof=1) * 52**0.5)
        assert result.turnover[name] == pytest.approx(traded / 50 * 52)
        assert result[-9:].tracking_error[name] == pytest.approx(misses[-9:].std(ddof=1) * 52**0.5)


@pytest.mark.parametrize("step", [0, 20, 49])
def test_least_squares_agrees_with_a_conic_solver(result, step):
    past, weights = RETURNS[step : step + WINDOW], cp.Variable(4, nonneg=True)
    misses = cp.sum_squares(1e3 * (past[:, :4] @ weights - past[:, 4]))
    cp.Problem(cp.Minimize(misses), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    np.testing.assert_allclose(
        result.ledgers["least_squares"].weights[step], weights.value, atol=1e-6
    )


@pytest.mark.parametrize("step", [0, 17])
def test_the_future_does_not_change_the_past(result, step):
    altered = RETURNS.copy()
    altered[WINDOW + step :] = 3 * market(seed=1)[WINDOW + step :]
    other = run(altered, cost=COST)
    for name, ledger in result.ledgers.items():
        changed = (ledger.weights != other.ledgers[name].weights).any(axis=1)
        assert not changed[: step + 1].any()
        assert changed[step + 1] or name == "equal_weight"


def test_an_index_made_of_the_stocks_is_found():
    exact = run(market(residual=0), cost=0)
    for name in ("robust", "nominal", "least_squares"):
        np.testing.assert_allclose(exact.ledgers[name].weights, [MIX] * 50, atol=1e-6)


def test_dearer_trades_are_fewer(result):
    free = run(RETURNS, cost=0, inertia=0)
    assert all(result.turnover[name] < free.turnover[name] for name in ("robust", "nominal"))


def ruined(columns):
    returns = RETURNS.copy()
    returns[45, columns] = -1
    return returns


AWKWARD = {
    "duplicated stocks": RETURNS[:, [0, 0, 1, 1, 4]],
    "identical stocks": RETURNS[:, [0, 0, 0, 0, 4]],
    "a stock that is the index": RETURNS[:, [0, 1, 2, 4, 4]],
    "everything is the index": RETURNS[:, [4] * 5],
    "cash": RETURNS * [[0, 1, 1, 1, 1]],
    "a constant index": RETURNS * [[1, 1, 1, 1, 0]],
    "constant prices": RETURNS * 0,
    "steady growth": RETURNS * 0 + [[0.01, 0.02, 0.03, 0.04, 0.025]],
    "tiny moves": RETURNS * 1e-6,
    "one bankruptcy": ruined([0]),
    "total ruin": ruined([0, 1, 2, 3]),
    "one stock": RETURNS[:, [0, 4]],
}


@pytest.mark.parametrize("options", [{}, {"window": 2}, {"window": 3, "cost": 0, "inertia": 0}])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_markets(name, options):
    result = run(AWKWARD[name][:50], **options)
    assert_sound(result)
    assert not any(result.failed_steps.values())


def test_more_stocks_than_periods_with_free_trades():
    rng = np.random.default_rng(0)
    result = run(rng.normal(0, 0.03, (40, 13)), window=6, cost=0, inertia=0)
    assert_sound(result)
    assert not any(result.failed_steps.values())


def test_a_failed_step_is_counted_and_trades_nothing(monkeypatch):
    monkeypatch.setattr(walk_forward, "_first_trade", lambda *_: (np.full(4, np.nan), False))
    result = run(RETURNS)
    assert_sound(result)
    assert result.failed_steps == {
        "robust": 50,
        "nominal": 50,
        "least_squares": 0,
        "equal_weight": 0,
    }
    assert result.turnover["robust"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 79}, "take 81 returns"),
        ({"window": 1}, "at least 2"),
        ({"periods_per_year": None}, "--periods-per-year"),
        ({"periods_per_year": 0}, "above 0"),
        ({"horizon": 10**9}, "limit"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(js.InputError, match=message):
        run(RETURNS, **options)
