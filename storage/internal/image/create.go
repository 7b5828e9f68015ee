package image

import (
	"context"
	"fmt"
	"os"
	"strconv"
)

// Create makes a new file an image like info, with nothing in it.
func Create(file *os.File, info Info) error {
	switch {
	case info.LUKSHeader != "":
		return createEncrypted(file, info)
	case info.Format == Raw:
		return file.Truncate(info.Size)
	}
	return createQCOW2(file.Name(), info)
}

func createQCOW2(path string, info Info, more ...string) error {
	args := append([]string{"create", "-q", "-f", string(QCOW2)}, more...)
	for _, option := range info.creationOptions() {
		args = append(args, "-o", option)
	}
	if info.Backing != nil {
		args = append(args, "-u", "-b", info.Backing.Path, "-F", string(info.Backing.Format))
	}
	_, err := qemuImg(append(args, path, strconv.FormatInt(info.Size, 10))...)
	return err
}

// creationOptions passes none of the info's strings to qemu-img, since they may come from a peer.
func (info *Info) creationOptions() (options []string) {
	if info.ClusterSize > 0 {
		options = append(options, fmt.Sprint("cluster_size=", info.ClusterSize))
	}
	if info.RefcountBits > 0 {
		options = append(options, fmt.Sprint("refcount_bits=", info.RefcountBits))
	}
	if info.Compat == "0.10" {
		options = append(options, "compat=0.10")
	}
	if info.CompressionType == "zstd" {
		options = append(options, "compression_type=zstd")
	}
	if info.LazyRefcounts {
		options = append(options, "lazy_refcounts=on")
	}
	if info.ExtendedL2 {
		options = append(options, "extended_l2=on")
	}
	return options
}

// CopyAsRaw writes what a guest would see in an image to a new raw file, even while the guest uses it.
func CopyAsRaw(ctx context.Context, from Layer, to string) error {
	args := []string{"convert", "--force-share", "-f", string(from.Format), "-O", string(Raw), from.Path, to}
	_, err := runQEMUImg(ctx, "", 0, args...)
	return err
}
