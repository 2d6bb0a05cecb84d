"""The factor model of prices, which simulation, risk and calibration share."""
