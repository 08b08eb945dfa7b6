import numpy as np
from panels import show
from skimage import color, data

import jdenoise as jd

photographs = [255 * color.rgb2gray(picture()) for picture in (data.astronaut, data.coffee, data.chelsea)]
bank = jd.FilterBank.create(filters=[24], widths=[24])
model = jd.Diffusion(bank, jd.Implicit(tol=0.25), tau=100.0, steps=3, mu=0.25)
prior = jd.fit(model, photographs, sigma=25, loss="mse", steps=600, crop=40, frozen=["tau", "mu"]).model

blur = jd.Blur.gaussian(1.6)
blurred = jd.add_noise(np.asarray(blur(data.camera()[60:260, 160:360])), 2)
show("learned_prior.jpg", blurred, jd.restore(blurred, blur, prior, sigma=2))
