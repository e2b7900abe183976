# A Ray cluster for pouw-ray on AWS, with a CPU head and three GPU workers. docs/cluster.md is the manual.
# This file has been checked against Ray's schema, but has never been run. It starts instances that cost money.
# Fill in the image, then run these in the root of the clone:
#
#   make wheel
#   .venv/bin/pip install boto3
#   .venv/bin/ray up examples/aws-gpu.yaml
cluster_name: pouw-ray-gpu
max_workers: 3

provider:
  type: aws
  region: us-west-2
  availability_zone: us-west-2a
  # Stop instances instead of terminating them: their disks hold the nodes' keys and stores.
  cache_stopped_nodes: true

auth:
  ssh_user: ubuntu

# `ray up` makes ~/.ray/auth_token if there is none, and copies it to every machine.
auth_mode: token

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config:
      InstanceType: m6i.xlarge
      # Ubuntu 24.04, for Python 3.12, with an NVIDIA driver for CUDA 13. Ray's default image has neither.
      ImageId: &image ami-REPLACE-ME
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3}
  gpu_worker:
    # A fixed number, and no spot instances: a node stays with the machine that holds its key.
    min_workers: 3
    max_workers: 3
    resources: {}
    node_config:
      InstanceType: g6.xlarge
      ImageId: *image
      BlockDeviceMappings: *disk

file_mounts:
  ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl: dist/pouw_ray-0.1.0-py3-none-any.whl
  ~/pouw-ray/constraints.txt: constraints.txt

setup_commands:
  - cloud-init status --wait; sudo apt-get update && sudo apt-get -o DPkg::Lock::Timeout=600 install -y python3-venv
  - python3 -m venv ~/pouw-ray/venv
  - grep -qs pouw-ray/venv ~/.bashrc || echo 'source ~/pouw-ray/venv/bin/activate' >> ~/.bashrc
  - pip install --constraint ~/pouw-ray/constraints.txt ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl 'ray[default]'
  # A wheel that was built again has the same version, which pip would take as installed.
  - pip install --force-reinstall --no-deps ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl

head_setup_commands:
  - pip install boto3
  - pouw doctor

worker_setup_commands:
  - pip install --constraint ~/pouw-ray/constraints.txt ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl'[gpu]'
  - pouw doctor

head_start_ray_commands:
  - ray stop
  # Without an empty URL, Ray reports to its makers that usage statistics are off.
  - >-
    ulimit -n $(ulimit -Hn); RAY_USAGE_STATS_REPORT_URL=
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --metrics-export-port=8080 --disable-usage-stats

worker_start_ray_commands:
  - ray stop
  - ulimit -n $(ulimit -Hn); ray start --address=$RAY_HEAD_IP:6379 --metrics-export-port=8080
