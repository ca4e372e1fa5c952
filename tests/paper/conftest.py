import pathlib
import sys

# The experiments are scripts that import their neighbours.
sys.path.append(str(pathlib.Path(__file__).parents[2] / "configs/paper"))
