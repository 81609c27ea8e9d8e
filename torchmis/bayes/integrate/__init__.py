"""The estimate itself: fresh draws from a frozen proposal, through the library's estimators."""
