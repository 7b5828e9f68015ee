package sharing

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"handoff/internal/owned"
	"handoff/reduce"
)

// Evidence is what one host can tell of a disk.
type Evidence struct {
	IsDevice bool `json:"device,omitempty"`
	// IsLocal marks a file on a file system that only one host can mount.
	IsLocal bool  `json:"local,omitempty"`
	Size    int64 `json:"size"`
	Name    Name  `json:"name,omitzero"`
	// Samples are blocks that are not zeroes.
	Samples []Sample `json:"samples,omitempty"`
	// IsBlank means that all of the disk was read, and was zeroes.
	IsBlank bool `json:"blank,omitempty"`
	// Identity is a device's or a network disk's. SeparateFrom is what its host's Separations say of that.
	Identity     Identity `json:"identity,omitzero"`
	SeparateFrom []string `json:"separate_from,omitempty"`
}

// A Sample stands for one block.
type Sample struct {
	Offset int64  `json:"offset"`
	Digest string `json:"digest"`
}

const (
	blockSize = reduce.BlockSize
	// Each place is searched this far for a block with data.
	searchSize = 64 << 10
	evenPlaces = 16
	maxSamples = 64
)

var localFileSystems = []int64{
	unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC,
	0x2fc12fc1, // ZFS
}

func describe(disk *os.File) (*Evidence, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(disk.Fd()), &stat); err != nil {
		return nil, err
	}
	size, err := disk.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		name := parseName(printedName(stat.Rdev))
		return &Evidence{IsDevice: true, Size: size, Name: name, Identity: Identity{owned.Attachment(disk), name}}, nil
	}
	var fileSystem unix.Statfs_t
	if err := unix.Fstatfs(int(disk.Fd()), &fileSystem); err != nil {
		return nil, err
	}
	return &Evidence{IsLocal: isLocal(&fileSystem), Size: size}, nil
}

func isLocal(fileSystem *unix.Statfs_t) bool {
	return slices.Contains(localFileSystems, int64(fileSystem.Type)) //nolint:unconvert // Its size varies by CPU.
}

// IsLocal reports whether a file is on a file system that only this host can write to.
func IsLocal(path string) bool {
	var fileSystem unix.Statfs_t
	return unix.Statfs(path, &fileSystem) == nil && isLocal(&fileSystem)
}

// Identify returns the zero Identity for what is not a block device.
func Identify(disk *os.File) Identity {
	e, err := describe(disk)
	if err != nil {
		return Identity{}
	}
	return e.Identity
}

// Gather describes the source's disk. With thorough, it reads on until it finds data.
func Gather(ctx context.Context, disk *os.File, thorough bool) (*Evidence, error) {
	e, err := describe(disk)
	if err != nil || e.IsLocal && !thorough {
		return e, err
	}
	reader := newDirectReader(disk)
	for _, place := range places(e.Size) {
		sample, err := reader.firstData(ctx, place, place+searchSize)
		if err != nil {
			return nil, err
		}
		if sample != nil {
			e.Samples = append(e.Samples, *sample)
		}
	}
	if len(e.Samples) > 0 || !thorough {
		return e, nil
	}
	sample, err := reader.firstData(ctx, 0, e.Size)
	if sample != nil {
		e.Samples = append(e.Samples, *sample)
	}
	e.IsBlank = sample == nil
	return e, err
}

// places are spread over a disk, and lie closer at its start, where even a new one has data.
func places(size int64) []int64 {
	var offsets []int64
	for i := range int64(evenPlaces) {
		offsets = append(offsets, size/evenPlaces*i/searchSize*searchSize)
	}
	for offset := int64(searchSize); offset < size/evenPlaces; offset *= 2 {
		offsets = append(offsets, offset)
	}
	slices.Sort(offsets)
	return slices.Compact(offsets)
}

func digestOf(block []byte) string {
	sum := sha256.Sum256(block)
	return hex.EncodeToString(sum[:16])
}

// differingIn returns the offsets of the samples that a disk does not hold.
func (e *Evidence) differingIn(disk *os.File) (offsets []int64, err error) {
	if len(e.Samples) > maxSamples {
		return nil, errors.New("the peer sent too many samples of a disk")
	}
	reader := newDirectReader(disk)
	for _, sample := range e.Samples {
		block, err := reader.read(sample.Offset, blockSize)
		if err != nil {
			return nil, err
		}
		if digestOf(block) != sample.Digest {
			offsets = append(offsets, sample.Offset)
		}
	}
	return offsets, nil
}

// IsBlank reports whether all of a disk is zeroes.
func IsBlank(ctx context.Context, disk *os.File) (bool, error) {
	sample, err := firstSample(ctx, disk)
	return sample == nil && err == nil, err
}

// firstSample returns nil if all of a disk is zeroes.
func firstSample(ctx context.Context, disk *os.File) (*Sample, error) {
	size, err := disk.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	return newDirectReader(disk).firstData(ctx, 0, size)
}
