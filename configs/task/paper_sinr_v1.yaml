# @package _global_
# The paper's scenario, with its sum of SINRs.
task: paper_sinr_v1
