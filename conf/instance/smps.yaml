# instance=smps instance.path=models/lands replications=1
_target_: dpme.read_smps
path: ???
relax_integers: false
