"""A simulator: the real keeper, store and volume code on real folders, under any order of events.

`machine` draws the events, `world` plays the cluster, `runs` advances a run one step at a time, `disk` is the volumes
with their writers, and `oracle` judges what happens, with `entries`. Only the clock, the order of steps and the habits
of the `storage` are simulated.

`objects` is a simulator of its own, for the webhook and the reconciler of Lots.
"""
