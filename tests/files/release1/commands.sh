# In order, in this folder. Each line's comment lists what it writes.
ctrecon --version
ctrecon demo --iterations 2                                          # ctrecon-demo/result.h5 ctrecon-demo/result.png
ctrecon simulate phantom.toml k_edge -o simulated --seed 1 --photons 1e5 --view-count 40 --no-noise  # simulated/scan.toml simulated/truth.npz
ctrecon inspect scan.toml
ctrecon inspect scan.toml -o look.png                                # look.png
ctrecon calibrate scan.toml -o fitted.toml                           # fitted.toml fitted.calibration.h5 fitted.png
ctrecon reconstruct fitted.toml -o result.h5 --uncertainty           # result.h5 result.png
ctrecon report result.h5 -o report.html                              # report.html
ctrecon reconstruct scan.toml -o out.h5 --checkpoint-every 5 --resume  # out.h5 out.png
ctrecon sweep scan.toml -o swept --strengths 0.5,1,2                 # swept/sweep.png swept/strength_0.5.h5
ctrecon regions out.h5 --circle 18,12,6 --box -20,-15,0,0 --labels labels.tif -o table.csv  # table.csv
ctrecon regions out.h5 --truth truth.npz -o both.csv                 # both.csv both_metrics.csv
ctrecon export out.h5 -o maps --format tiff                          # maps
ctrecon export out.h5 -o vmi --format dicom --kev 70                 # vmi
ctrecon export out.h5 -o vnc.nii --format nifti --derived vnc --hu   # vnc.nii
ctrecon batch scan.toml -o results --jobs 2                          # results/scan.h5 results/scan.png results/scan.log
