"""The web app that `nparld app` serves. It builds an `Analysis`, and computes no statistic itself.

Data flows one way: entries -> `AnalysisForm` -> `Analysis` -> `Review` -> `Results` -> HTML.

`form` defines fields and entries, and `roles` and `steps` ask the fields in a fixed order.
`importing` converts a saved analysis to entries, once. `state` holds one browser tab, and `views`
renders it. Only `server` imports Shiny.
"""
