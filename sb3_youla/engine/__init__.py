"""Compiled rollouts and adjoints: arrays in, arrays out.

A task's graph becomes vector code on 16 float32 or 8 float64 episodes at a time. Training is in float32, and evaluation
and attacks are in float64. Nothing assumes that numbers are finite, so a divergence is never optimised away. A new task
compiles only its own graph.
"""
