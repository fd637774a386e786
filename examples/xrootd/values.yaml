# Build it from the Dockerfile here, and push it where your nodes can pull.
image: ""
# The server that has the files, as HOST:PORT.
origin: ""
replicas: 2
# Of each replica's claim.
size: 10Ti
storageClassName: ""
# For blocks on their way to the disk. XRootD wants at least 1g.
ram: 1g
resources: {}
# Merged into the LotPolicy's spec in lots.yaml.
policy: {}
# Whether the Lots in lots.yaml are applied too. They are a sample: write your own.
sampleLots: true
