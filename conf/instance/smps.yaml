# A problem that is read from SMPS files or a saved .npz, or each problem in a folder of them.
#
#   dpme study name=lands experiment=single instance=smps instance.path=models/lands replications=1
_target_: dpme.read_smps
path: ???
relax_integers: false
