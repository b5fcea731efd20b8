# Makes `type: GreeDi` available to a Beam YAML pipeline that includes this file among its providers.
- type: python
  config: {}
  transforms:
    GreeDi: beam_greedi.pipelines.provider.SelectRows
