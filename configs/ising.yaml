# The critical Ising model, whose log Z is 60.142. Run it with: torchmis partition --config FILE
format_version: 1
log_target: {class_path: torchmis.problems.discrete.Ising, init_args: {side: 8}}
start: {class_path: torchmis.problems.discrete.coins, init_args: {rows: 8, columns: 8}}
tolerance: 0.05
seed: 0
