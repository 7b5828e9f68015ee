// Slowseek mounts a directory at another, where SEEK_DATA and SEEK_HOLE are as on ZFS for a file that
// keeps changing. It prints a line for each of them.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

var (
	wait    = flag.Duration("wait", 0, "how long each seek takes, as if for a transaction group")
	allData = flag.Bool("all-data", false, "find no holes, as with zfs_dmu_offset_next_sync=0")
)

type node struct{ *fs.LoopbackNode }

func (n *node) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	loopback, _ := child.(*fs.LoopbackNode) // A loopback has no other children.
	return &node{loopback}
}

func (n *node) Lseek(ctx context.Context, file fs.FileHandle, offset uint64, whence uint32) (uint64, syscall.Errno) {
	fmt.Println("seek", offset, whence)
	time.Sleep(*wait)
	if !*allData {
		seeker, _ := file.(fs.FileLseeker) // A loopback's files all are.
		return seeker.Lseek(ctx, offset, whence)
	}
	var attributes fuse.AttrOut
	switch errno := n.Getattr(ctx, file, &attributes); {
	case errno != fs.OK:
		return 0, errno
	case offset >= attributes.Size:
		return 0, syscall.ENXIO
	case whence == unix.SEEK_HOLE:
		return attributes.Size, fs.OK
	}
	return offset, fs.OK
}

func main() {
	flag.Parse()
	root, err := fs.NewLoopbackRoot(flag.Arg(0))
	if err != nil {
		log.Fatal(err)
	}
	loopback, _ := root.(*fs.LoopbackNode) // That is what it returns.
	server, err := fs.Mount(flag.Arg(1), &node{loopback}, &fs.Options{MountOptions: fuse.MountOptions{AllowOther: true, DirectMount: true}})
	if err != nil {
		log.Fatal(err)
	}
	server.Wait()
}
