# Your own machines as one site of another owner's network. docs/cluster.md is the manual.
# Fill in the addresses, the login and the last command's numbers, then run these in the clone:
#
#   (umask 077; cat > ~/pouw-invite)     # paste the invite, and press Ctrl-D
#   make wheel
#   .venv/bin/ray up examples/join.yaml
#
# Each machine needs sshd, rsync, and the same python3 (3.11 to 3.13) with its venv module.
cluster_name: pouw-site

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: ubuntu
  # `ray up` copies this key to the head, which logs in to the workers with it. Make one for the purpose.
  ssh_private_key: ~/.ssh/pouw-ray

# `ray up` makes ~/.ray/auth_token if there is none, and copies it to every machine.
auth_mode: token

file_mounts:
  ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl: dist/pouw_ray-0.1.0-py3-none-any.whl
  ~/pouw-ray/constraints.txt: constraints.txt
  ~/pouw-ray/invite: ~/pouw-invite

setup_commands:
  - python3 -m venv ~/pouw-ray/venv
  - grep -qs pouw-ray/venv ~/.bashrc || echo 'source ~/pouw-ray/venv/bin/activate' >> ~/.bashrc
  - pip install --constraint ~/pouw-ray/constraints.txt ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl 'ray[default]'
  # A wheel that was built again has the same version, which pip would take as installed.
  - pip install --force-reinstall --no-deps ~/pouw-ray/pouw_ray-0.1.0-py3-none-any.whl
  # Tests the machine's arithmetic, and compiles the kernels before a task waits for them.
  - pouw doctor

# Each machine goes by the address that ssh reached it at. Ray would take that of its default route.
head_start_ray_commands:
  - ray stop
  # Ray 2.61's second autoscaler mistakes a local head for a worker, and leaves one real worker out.
  # Without an empty URL, Ray reports to its makers that usage statistics are off.
  - >-
    ulimit -n $(ulimit -Hn); RAY_enable_autoscaler_v2=0 RAY_USAGE_STATS_REPORT_URL=
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --node-ip-address=$(echo $SSH_CONNECTION | cut -d' ' -f3) --metrics-export-port=8080 --disable-usage-stats
  # A node stays on the machine where it first starts, so the join waits for all of them. That takes as
  # long as their set-up, so it runs in the background.
  - >-
    nohup pouw network join - --address auto --machines 3 --miners 6
    < ~/pouw-ray/invite > ~/pouw-ray/join.log 2>&1 &

worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n $(ulimit -Hn);
    ray start --address=$RAY_HEAD_IP:6379
    --node-ip-address=$(echo $SSH_CONNECTION | cut -d' ' -f3) --metrics-export-port=8080
