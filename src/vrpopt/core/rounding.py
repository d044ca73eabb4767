"""The relative errors that numbers pick up outside the package."""

COMPUTED_ROUNDING = 1e-9  # A number worked out in another order, or on another machine, agrees to this.
SAVED_ROUNDING = 1e-6  # One that went through a spreadsheet, a text file or an inversion agrees to this.
