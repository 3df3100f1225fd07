"""`python -m jjm`."""

from jjm.cli import main

if __name__ == "__main__":
    main()
