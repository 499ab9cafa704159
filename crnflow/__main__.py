"""``python -m crnflow``."""

from crnflow.cli import main

main()
