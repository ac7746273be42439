name: tv-param
display_name: tv-param
categories: [Image Processing]
contributions:
  commands:
    - id: tv-param.panel
      title: Denoise or deconvolve a layer
      python_name: tv_param.integrations.napari.panel:Panel
  widgets:
    - command: tv-param.panel
      display_name: Denoise and deconvolve
