package image

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"handoff/internal/qcow2"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
)

// A Format is how an image stores a disk.
type Format string

// The formats that Handoff can read and create.
const (
	Raw   Format = "raw"
	QCOW2 Format = "qcow2"
)

// MaxChain limits an image and its backing files.
const MaxChain = 32

// A Layer is one file of a backing chain.
type Layer struct {
	Path   string `json:"path"`
	Format Format `json:"format"`
}

// Info is what an image's header says.
type Info struct {
	Layer
	// Size is the disk's, as the guest sees it.
	Size        int64  `json:"size"`
	FileSize    int64  `json:"file_size"`
	Allocated   int64  `json:"allocated"`
	ClusterSize int64  `json:"cluster_size,omitempty"`
	Snapshots   int    `json:"snapshots,omitempty"`
	Backing     *Layer `json:"backing,omitempty"`

	// These are qcow2's options, in qemu-img's spelling.
	Compat          string `json:"compat,omitempty"`
	CompressionType string `json:"compression_type,omitempty"`
	RefcountBits    int    `json:"refcount_bits,omitempty"`
	LazyRefcounts   bool   `json:"lazy_refcounts,omitempty"`
	ExtendedL2      bool   `json:"extended_l2,omitempty"`

	// LUKSHeader, unless it is empty, has Create make an image that is encrypted with that header.
	LUKSHeader string `json:"-"`
}

// ErrEncrypted comes with all that an encrypted image's header says in the clear.
var ErrEncrypted = errors.New("is encrypted, which Handoff cannot read")

// Inspect reads an image's header, even while a guest uses it. An empty format is
// guessed, which is safe only for a file that no guest has written.
func Inspect(layer Layer) (Info, error) {
	file, err := hostfile.OpenDisk(layer.Path, os.O_RDONLY)
	if err != nil {
		return Info{}, err
	}
	defer file.Close()
	info := Info{Layer: layer}
	if info.FileSize, err = file.Seek(0, io.SeekEnd); err != nil {
		return Info{}, err
	}
	stat, err := file.Stat()
	if err != nil {
		return Info{}, err
	}
	info.Allocated = hostfile.Allocated(stat)
	if layer.Format != Raw {
		if qcow2.Peek(file).HasDataFile {
			return info, fmt.Errorf("%s has an external data file, which Handoff cannot read", layer.Path)
		}
		if layer.Format != "" && layer.Format != QCOW2 {
			return info, errOtherFormat(layer.Path, layer.Format) // Its header could lead qemu-img anywhere.
		}
		err = info.fillFromHeader()
	}
	if info.Format == Raw {
		info.Size = info.FileSize
	}
	if err == nil && max(info.Size, info.FileSize) > extent.MaxDiskSize {
		err = fmt.Errorf("%s is over the limit of 16 TiB", layer.Path)
	}
	return info, err
}

func errOtherFormat(path string, format Format) error {
	return fmt.Errorf("%s is a %s image, and Handoff reads only raw and qcow2", path, format)
}

func (info *Info) fillFromHeader() error {
	path, err := filepath.Abs(info.Path) // qemu-img could take a relative path for a URL.
	if err != nil {
		return err
	}
	h, err := readHeader("", Layer{path, info.Format})
	switch {
	case err != nil:
		return err
	case h.Format != Raw && h.Format != QCOW2:
		return errOtherFormat(info.Path, h.Format)
	case h.BackingPath != "" && !filepath.IsAbs(h.BackingPath):
		return fmt.Errorf("%s is backed by %q, which is not a file", info.Path, h.BackingPath)
	case h.BackingPath != "":
		info.Backing = &Layer{filepath.Clean(h.BackingPath), h.BackingFormat}
	}
	info.Format = h.Format
	info.Size = h.Size
	info.ClusterSize = h.ClusterSize
	info.Snapshots = len(h.Snapshots)
	options := h.Specific.Data
	info.Compat = options.Compat
	info.CompressionType = options.CompressionType
	info.RefcountBits = options.RefcountBits
	info.LazyRefcounts = options.LazyRefcounts
	info.ExtendedL2 = options.ExtendedL2
	if h.Encrypted {
		return fmt.Errorf("%s %w", info.Path, ErrEncrypted)
	}
	return nil
}

// InspectChain returns an image and its backing files, top first.
func InspectChain(top Layer) (chain []Info, err error) {
	for next := &top; next != nil; next = chain[len(chain)-1].Backing {
		if len(chain) == MaxChain {
			return nil, fmt.Errorf("%s has more than %d backing files", top.Path, MaxChain-1)
		}
		info, err := Inspect(*next)
		if err != nil {
			return nil, err
		}
		chain = append(chain, info)
	}
	return chain, nil
}
