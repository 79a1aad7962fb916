# @package _global_
# The paper's scenario, with the rate.
task: paper_rate_v1
objective: {utility: rate}
