// Package storage is all that Handoff keeps on disks: images, bases and their
// indexes, tracked disks, and the files that an incoming guest replaces.
package storage

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
)

// A Format is how an image stores a disk.
type Format string

// The formats that Handoff can read and create.
const (
	Raw   Format = "raw"
	QCOW2 Format = "qcow2"
)

const (
	// MaxDiskSize is the most that an index or a dirty map covers.
	MaxDiskSize = 16<<40 - 1<<30
	// MaxChain limits an image and its backing files.
	MaxChain = 32
)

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
}

// Inspect reads an image's header, even while a guest uses it. An empty format is
// guessed, which is safe only for a file that no guest has written.
func Inspect(layer Layer) (Info, error) {
	file, err := openDisk(layer.Path, os.O_RDONLY)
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
	info.Allocated = system(stat).Blocks * 512
	if layer.Format != Raw {
		err = info.readHeader()
	}
	if info.Format == Raw {
		info.Size = info.FileSize
	}
	if err == nil && max(info.Size, info.FileSize) > MaxDiskSize {
		err = fmt.Errorf("%s is over the limit of 16 TiB", layer.Path)
	}
	return info, err
}

func (info *Info) readHeader() error {
	args := []string{"info", "--force-share", "--output=json"}
	if info.Format != "" {
		args = append(args, "-f", string(info.Format))
	}
	path, err := filepath.Abs(info.Path) // so that qemu-img cannot take it for a URL
	if err != nil {
		return err
	}
	out, err := qemuImg(append(args, path)...)
	if err != nil {
		return err
	}
	var header struct {
		Format        Format     `json:"format"`
		Size          int64      `json:"virtual-size"`
		ClusterSize   int64      `json:"cluster-size"`
		Encrypted     bool       `json:"encrypted"`
		Snapshots     []struct{} `json:"snapshots"`
		Backing       string     `json:"full-backing-filename"`
		BackingFormat Format     `json:"backing-filename-format"`
		Specific      struct {
			Data struct {
				DataFile string `json:"data-file"`
			} `json:"data"`
		} `json:"format-specific"`
	}
	switch err := json.Unmarshal(out, &header); {
	case err != nil:
		return fmt.Errorf("read the header of %s: %w", info.Path, err)
	case header.Format != Raw && header.Format != QCOW2:
		return fmt.Errorf("%s is a %s image; convert it to raw or qcow2 with qemu-img", info.Path, header.Format)
	case header.Encrypted || header.Specific.Data.DataFile != "":
		return fmt.Errorf("%s is encrypted or has an external data file, which Handoff cannot read", info.Path)
	case header.Backing != "" && !filepath.IsAbs(header.Backing):
		return fmt.Errorf("%s is backed by %q, which is not a file", info.Path, header.Backing)
	case header.Backing != "":
		info.Backing = &Layer{filepath.Clean(header.Backing), header.BackingFormat}
	}
	info.Format, info.Size, info.ClusterSize, info.Snapshots = header.Format, header.Size, header.ClusterSize, len(header.Snapshots)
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

// createEmpty makes an existing file an image like info, with nothing in it.
func createEmpty(path string, info Info) error {
	if info.Format == Raw {
		return os.Truncate(path, info.Size)
	}
	args := []string{"create", "-q", "-f", string(QCOW2)}
	if info.ClusterSize > 0 {
		args = append(args, "-o", fmt.Sprintf("cluster_size=%d", info.ClusterSize))
	}
	if info.Backing != nil {
		args = append(args, "-u", "-b", info.Backing.Path, "-F", string(info.Backing.Format))
	}
	_, err := qemuImg(append(args, path, strconv.FormatInt(info.Size, 10))...)
	return err
}

func qemuImg(args ...string) ([]byte, error) {
	out, err := exec.Command("qemu-img", args...).Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = errors.New(string(bytes.TrimSpace(exit.Stderr)))
	}
	return out, err
}

// openDisk opens only what can be a disk, and never waits on a pipe.
func openDisk(path string, flags int) (*os.File, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !stat.Mode().IsRegular() && stat.Mode().Type() != os.ModeDevice {
		return nil, fmt.Errorf("%s is neither a file nor a block device", path)
	}
	return os.OpenFile(path, flags, 0)
}

func system(stat os.FileInfo) *syscall.Stat_t {
	s, _ := stat.Sys().(*syscall.Stat_t) // always that, on Linux
	return s
}

// A stamp changes whenever a file's content does.
type stamp struct {
	Path     string `json:"path"`
	Inode    uint64 `json:"inode"`
	Size     int64  `json:"size"`
	Modified int64  `json:"modified"`
	Changed  int64  `json:"changed"`
}

func stampOf(path string) (stamp, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return stamp{}, err
	}
	s := system(stat)
	return stamp{path, s.Ino, s.Size, s.Mtim.Nano(), s.Ctim.Nano()}, nil
}

func (s stamp) holds() bool {
	now, err := stampOf(s.Path)
	return err == nil && now == s
}

// fileName makes a safe file name that stands for a path.
func fileName(path string) string {
	sum := sha256.Sum256([]byte(path))
	return hex.EncodeToString(sum[:16])
}
