import subprocess
import sys
from pathlib import Path


def test_the_annotated_shapes_are_the_true_ones():
    subprocess.run([sys.executable, Path(__file__).with_name("shapes.py")], check=True)
