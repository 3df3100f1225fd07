"""`python -m jjm`."""

from jjm.cli import console

if __name__ == "__main__":
    console()
