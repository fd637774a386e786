#!/usr/bin/env bash
# Debian's kernel under qemu, for what the host's kernel may lack or must not be asked to do: the NFS server and client,
# the CephFS client, and project quotas. The processor is emulated in software, so no KVM is needed.
#   vm.sh fetch           downloads and unpacks the kernel's package, without installing it
#   vm.sh run COMMAND...  boots a guest, runs the command there as root, and gives its output and exit status
# The guest sees the host's files at the same paths, and what it writes to them stays in its memory. It has two empty
# disks, /dev/vda and /dev/vdb, and a link to the network namespace of hack/with-storage.sh.
set -euo pipefail
source "$(dirname "$0")/common.sh"
kernel=$CACHE/guest-kernel${KERNEL:+-$KERNEL}
dir=$STATE/vm

fetch() {
  [ ! -d "$kernel" ] || return 0
  local package
  package=$(apt-cache depends "${KERNEL:-linux-image-amd64}" 2>/dev/null | awk '/Depends/ && !found++ {print $2}') || true
  [ -n "$package" ] || { echo "The guest needs Debian's linux-image-amd64; try apt-get update." >&2 && exit 77; }
  echo "Unpacking $package into $kernel, once." >&2
  mkdir -p "$CACHE"
  draft=$(mktemp -d "$kernel.XXXXXX")
  trap 'rm -rf "$draft"' EXIT
  cd "$draft"
  apt-get -qq -o APT::Sandbox::User=root download "$package"
  dpkg-deb --extract ./*.deb root
  [ -d root/lib ] || ln -s usr/lib root/lib
  depmod -b root "$(ls root/lib/modules)"
  mv -T root "$kernel"
}

make_initrd() {
  local root=$dir/initrd
  mkdir -p "$root"/{bin,host,new,memory}
  cp "$(command -v busybox)" "$root/bin/"
  modprobe -d "$kernel" -S "$version" -a --show-depends virtio_pci virtio_blk virtio_net 9pnet_virtio 9p overlay |
    awk '$1 == "insmod" && !seen[$2]++ {print $2}' | nl -n rz | while read -r number module; do
    xz -dcf "$module" >"$root/$number.ko"
  done
  cat >"$root/init" <<END
#!/bin/busybox sh
/bin/busybox --install -s /bin
set -e
for module in /*.ko; do insmod \$module; done
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t tmpfs memory /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /new
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs run /new/run
mkdir -p /new/dev/shm /new/usr/lib/modules /new$HOST_STATE /new/run/tmp
mount -t tmpfs shm /new/dev/shm
ln -s /proc/self/fd /new/dev/fd
mount --bind "/new$kernel/lib/modules" /new/usr/lib/modules
mount -t 9p -o trans=virtio,msize=512000 state /new$HOST_STATE
hostname guest
ip link set lo up
ip address add $GUEST/24 dev eth0
ip link set eth0 up
exec switch_root /new /bin/bash $HOST_STATE/vm/job
END
  chmod +x "$root/init"
  (cd "$root" && find . | cpio -o -H newc --quiet) >"$dir/initrd.img"
}

write_job() {
  cat >"$dir/job" <<END
export PATH=${PATH@Q} HOME=${HOME@Q} CI=$(printf %q "${CI:-}") LANG=C.UTF-8 TMPDIR=/run/tmp
cd ${PWD@Q}
stty -F /dev/ttyS1 raw
${*@Q} </dev/null 2>&1 | cat >/dev/ttyS1
echo \${PIPESTATUS[0]} >$HOST_STATE/vm/status
busybox poweroff -nf
END
}

run() {
  require_isolation
  version=$(ls "$kernel/lib/modules")
  make_initrd
  write_job "$@"
  truncate -s 1G "$dir"/disk-{a,b}
  ip tuntap add guest mode tap
  ip link set guest up
  ip route add $GUEST dev guest
  qemu-system-x86_64 -accel tcg,tb-size=256 -cpu Nehalem -m 1536 -nodefaults -display none -no-reboot \
    -kernel "$kernel/boot/vmlinuz-$version" -initrd "$dir/initrd.img" -serial "file:$dir/console" -serial stdio \
    -append "console=ttyS0 quiet panic=-1 mitigations=off lotkeeper.guest" \
    -drive "file=$dir/disk-a,format=raw,if=virtio" -drive "file=$dir/disk-b,format=raw,if=virtio" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -virtfs "local,path=$STATE,mount_tag=state,security_model=none,multidevs=remap" \
    -nic tap,ifname=guest,script=no,downscript=no,model=virtio-net-pci </dev/null
  [ -s "$dir/status" ] || { cat "$dir/console" >&2 && echo "The guest ended before its command did." >&2 && exit 1; }
  exit "$(cat "$dir/status")"
}

case ${1:-} in
  fetch) fetch ;;
  run) run "${@:2}" ;;
  *) echo "usage: vm.sh fetch | run COMMAND..." >&2 && exit 2 ;;
esac
