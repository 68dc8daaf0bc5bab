"""The risk measures that dpme offers, one a file. `model/risk.py` says what each must do."""
