// quirkfs shows a folder at a mount point, with the habits of storage that is not a local ext4.
// Usage, as root: quirkfs [flags] SOURCE MOUNTPOINT. It unmounts on SIGTERM.
package main

import (
	"flag"
	"log"
	"math"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

var (
	delay      = flag.Duration("delay", 0, "wait this long for each look-up, listing and unlink, like network storage or a cold disk")
	slowUnlink = flag.Duration("unlink-delay", 0, "wait this much longer for each unlink")
	stuck      = flag.Bool("stuck-df", false, "keep the figures that df had at the start, like a filesystem that frees late")
	cephInodes = flag.Bool("ceph-inodes", false, "report -1 free inodes, as CephFS does")
	stale      = flag.String("stale", "", "answer ESTALE for whatever has this name, like NFS after a fault of its server")
)

type quirky struct {
	fuse.RawFileSystem
	atStart syscall.Statfs_t
}

func (q quirky) Lookup(c <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	time.Sleep(*delay)
	if name == *stale {
		return fuse.Status(syscall.ESTALE)
	}
	return q.RawFileSystem.Lookup(c, in, name, out)
}

func (q quirky) ReadDir(c <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	time.Sleep(*delay)
	return q.RawFileSystem.ReadDir(c, in, out)
}

func (q quirky) Unlink(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	time.Sleep(*delay + *slowUnlink)
	return q.RawFileSystem.Unlink(c, in, name)
}

func (q quirky) StatFs(c <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	status := q.RawFileSystem.StatFs(c, in, out)
	if *stuck {
		out.FromStatfsT(&q.atStart)
	}
	if *cephInodes {
		out.Files, out.Ffree = out.Files-out.Ffree, math.MaxUint64
	}
	return status
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	flag.Parse()
	if flag.NArg() != 2 {
		log.Fatal("usage: quirkfs [flags] SOURCE MOUNTPOINT")
	}
	source, mountPoint := flag.Arg(0), flag.Arg(1)
	root, err := fs.NewLoopbackRoot(source)
	check(err)
	remembered := time.Second
	options := &fs.Options{EntryTimeout: &remembered, AttrTimeout: &remembered}
	options.MountOptions = fuse.MountOptions{
		AllowOther: true, DirectMountStrict: true, DisableReadDirPlus: true, DisableXAttrs: true, MaxBackground: 256,
	}
	filesystem := quirky{RawFileSystem: fs.NewNodeFS(root, options)}
	check(syscall.Statfs(source, &filesystem.atStart))
	server, err := fuse.NewServer(filesystem, mountPoint, &options.MountOptions)
	check(err)
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT)
	go func() {
		<-stop
		syscall.Unmount(mountPoint, syscall.MNT_DETACH)
		os.Exit(0)
	}()
	server.Serve()
}
