"""One folder a method, beside what several share. ``base.py`` says what a method must declare."""
