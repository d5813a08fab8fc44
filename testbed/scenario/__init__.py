"""Scenario files: what they may contain, how they are read, and how they become objects that can run.

    file --load--> Scenario --build, content--> cell, links and video --experiment--> Experiment

`schema` defines `Scenario`, whose sections are in `clients`, `links` and `media`. Their value types, such as
rates and times, are in `values`.
"""
