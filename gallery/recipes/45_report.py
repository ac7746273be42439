"""What was removed

A report on a sky whose faint stars were erased: the input, the result and what was removed

`assess` needs no clean image, and judges any denoiser's result. Here the weight is far too strong
on purpose. The report says that objects were lost, and the difference shows them. See
[Checking a result](checking.md).

The sky is made up. The picture is a screenshot of the report.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

from gallery.screenshot import photograph

SLOW = True

random = np.random.default_rng(0)
stars = (random.random((300, 300)) < 0.002) * random.lognormal(5.3, 0.7, (300, 300))
sky = 100 + ndimage.gaussian_filter(stars, 1.2) + random.normal(0, 2, stars.shape)

# %% Shown
from tv_param import assess, denoise

assessment = assess(sky, denoise(sky, alpha=15))
assessment.save("check.html")

# %% The picture
assert any("lost over half" in finding for finding in assessment.findings)
assert not assess(sky, denoise(sky)).findings
picture = photograph(Path("check.html").absolute().as_uri(), (1280, 620))
