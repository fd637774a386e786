#!/usr/bin/env bash
# Makes the node's image, with the cluster's own images in it, and the base image for the Dockerfiles.
# It runs inside engine.sh.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$WORK"
docker image inspect "$BASE_IMAGE" &>/dev/null || tar -C base -c . | docker import - "$BASE_IMAGE" >/dev/null
! docker image inspect "$NODE_IMAGE" &>/dev/null || exit 0
echo "Making the node's image."
docker image ls --quiet localhost/node | xargs --no-run-if-empty docker image rm --force >/dev/null
release=$("$PROGRAMS/kubeadm" version -o short)
names=$("$PROGRAMS/kubeadm" config images list --image-repository localhost --kubernetes-version "$release")
named() { grep "/$1:" <<<"$names"; }

image() { # NODES NAME ENTRYPOINT [FILE=PLACE...]: BusyBox and those files, for those nodes to load when they start
  local root archive name=$2 entrypoint=$3
  archive=node/kind/images/$1/$(basename "${name%:*}").tar
  root=$(mktemp -d)
  chmod 755 "$root"
  for file in node/bin/busybox=/busybox node/bin/busybox=/bin/sh "${@:4}"; do install -D "${file%=*}" "$root${file#*=}"; done
  tar -C "$root" -c . | docker import --change "ENV PATH=/bin" --change "ENTRYPOINT $entrypoint" - "$name" >/dev/null
  mkdir -p "${archive%/*}"
  docker save --output "$archive" "$name"
  docker image rm "$name" >/dev/null
  rm -r "$root"
}

for name in kube-{apiserver,controller-manager,scheduler}; do
  image control-plane "$(named "$name")" '[]' "$PROGRAMS/$name=/bin/$name"
done
image control-plane "$(named etcd)" '[]' "$PROGRAMS/server=/bin/etcd" # Go names etcd's program after its module
image all "$(named pause)" '["/bin/sh", "-c", "trap exit TERM; /busybox sleep inf & wait"]'
image all localhost/local-path:test '[]' "$PROGRAMS/local-path-provisioner=/bin/local-path-provisioner"

# Without the protocols' names, nft lists their numbers. A kube-proxy that restarts then removes its own routes as stale.
for_nft=(node/usr/sbin/nft=/bin/nft node/etc/protocols=/etc/protocols)
for file in $(chroot node ldd /usr/sbin/nft | grep -o '/[^ ]*'); do for_nft+=("node$(chroot node realpath "$file")=$file"); done
image all "$(named kube-proxy)" '[]' "$PROGRAMS/kube-proxy=/usr/local/bin/kube-proxy" "${for_nft[@]}"

# kubeadm's Corefile forwards to the node's resolver, and there is none.
printf '. {\n  health\n  ready\n  kubernetes cluster.local\n}\n' >Corefile
image all "$(named coredns)" '["/bin/sh", "-c", "exec coredns -conf /Corefile"]' "$PROGRAMS/coredns=/bin/coredns" Corefile=/Corefile

cp -r "$OFFLINE/node" .
cp "$PROGRAMS"/{kubelet,kubectl,kubeadm} node/usr/local/bin/
sed -i "s|@PAUSE@|$(named pause)|" node/etc/containerd/config.toml
echo "$release" >node/kind/version
tar -C node -c . | docker import --change "ENV container=docker PATH=/usr/local/bin:/usr/sbin:/usr/bin" \
  --change 'ENTRYPOINT ["entrypoint"]' --change "STOPSIGNAL SIGRTMIN+3" - "$NODE_IMAGE" >/dev/null
