"""This package runs Monte Carlo campaigns: it flies many random samples of a scenario, and keeps a row for each.

A sample's inputs depend only on the seed and its index. So the samples are split into parts, which are ranges of
indices that can be flown in any order, here or on a cluster, and a stopped campaign can resume. Read `driver.py` first,
then `design.py` for what is flown, `campaign.py` for the statistics, and `scorecard.py` for the requirements.
"""
