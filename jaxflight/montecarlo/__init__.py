"""Many flights of a dispersed scenario: campaigns, their store, linear covariance and training."""
