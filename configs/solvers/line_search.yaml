# @package solvers.line_search
kind: line_search
iterations: 100
tolerance: 1.0e-4
label: null
