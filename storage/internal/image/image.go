// Package image inspects, reads and creates raw and qcow2 disk images. It is the only package that runs qemu-img.
//
// What a header says comes from `qemu-img info`, in readHeader. Two others also read a qcow2 header, and neither can
// replace it. Package qcow2 looks first, since qemu-img would open any file that the header names. go-qcow2reader,
// which reads the clusters, parses it for itself, and only after qemu-img has found it sound.
package image

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"

	qcow2reader "github.com/lima-vm/go-qcow2reader/image"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"
	"github.com/lima-vm/go-qcow2reader/image/raw"

	"handoff/internal/holes"
	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
)

const blockSize = reduce.BlockSize

// An Image reads a disk as its guest would, through any backing files.
type Image struct{ content content }

type content interface {
	qcow2reader.Image
	// data yields, in order, at least all that is not zeroes.
	data() iter.Seq[extent.Extent]
}

// Open opens a disk for reading. As Raw, it gives any file's own bytes.
func Open(layer Layer) (*Image, error) {
	chain, err := InspectChain(layer) // qemu-img checks the headers first.
	if err != nil {
		return nil, err
	}
	file, err := hostfile.OpenDisk(layer.Path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	top, err := openChain(file, chain)
	if err != nil {
		top.Close()
		return nil, fmt.Errorf("read %s: %w", layer.Path, err)
	}
	return &Image{top}, nil
}

// openChain returns something to close even if it fails.
func openChain(file *os.File, chain []Info) (content, error) {
	plain := OfFile(file).content
	if len(chain) == 0 {
		return plain, errors.New("its backing chain changed")
	}
	if chain[0].Format == Raw {
		return plain, nil
	}
	opened, err := qcow2.Open(file, func(backing io.ReaderAt, _ qcow2reader.Type) (qcow2reader.Image, error) {
		file, _ := backing.(*os.File) // go-qcow2reader opens backing files only as files.
		return openChain(file, chain[1:])
	})
	if err != nil {
		return plain, err
	}
	path, err := filepath.Abs(chain[0].Path)
	if err == nil {
		err = opened.Readable()
	}
	return qcow2File{opened, path}, err
}

// OfFile takes over an open file, as a raw image.
func OfFile(file *os.File) *Image {
	return &Image{sparseFile{&raw.Raw{ReaderAt: file}, file, holes.NewFinder(file)}}
}

// Size returns the disk's size.
func (i *Image) Size() int64 { return i.content.Size() }

// Close closes the image's files.
func (i *Image) Close() error { return i.content.Close() }

// Read fills data. Past its end, a disk reads as zeroes.
func (i *Image) Read(offset int64, data []byte) error {
	n := int(max(0, min(int64(len(data)), i.Size()-offset)))
	var err error
	if n > 0 {
		n, err = i.content.ReadAt(data[:n], offset)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	clear(data[n:])
	return nil
}

// Data yields the extents that may hold other than zeroes, in order and widened
// to whole blocks. Where it cannot tell, it yields too much.
func (i *Image) Data() iter.Seq[extent.Extent] { return i.DataFrom(0) }

// OwnData is Data without what comes from backing files.
func (i *Image) OwnData() iter.Seq[extent.Extent] {
	if file, isQCOW2 := i.content.(qcow2File); isQCOW2 {
		return file.ownData()
	}
	return i.Data()
}

// DataFrom is Data without what lies before the block at an offset.
func (i *Image) DataFrom(offset int64) iter.Seq[extent.Extent] {
	return func(yield func(extent.Extent) bool) {
		done := max(0, offset/blockSize*blockSize)
		for e := range i.content.data() {
			from := max(done, e.Offset/blockSize*blockSize)
			to := extent.RoundUp(e.End(), blockSize)
			done = max(done, to)
			if to > from && !yield(extent.Extent{Offset: from, Length: to - from}) {
				return
			}
		}
	}
}

// Scan reads the extents in chunks. The data is valid until visit returns.
func (i *Image) Scan(extents iter.Seq[extent.Extent], visit func(offset int64, data []byte) error) error {
	buffer := make([]byte, extent.ChunkSize)
	for e := range extents {
		for chunk := range e.Chunks() {
			if err := i.Read(chunk.Offset, buffer[:chunk.Length]); err != nil {
				return err
			}
			if err := visit(chunk.Offset, buffer[:chunk.Length]); err != nil {
				return err
			}
		}
	}
	return nil
}

// sparseFile is a raw image that knows its holes, and may be a block device.
type sparseFile struct {
	*raw.Raw
	file  *os.File
	holes *holes.Finder
}

func (f sparseFile) Size() int64 {
	size, _ := f.file.Seek(0, io.SeekEnd) // The file was seekable when it was inspected.
	return size
}

func (f sparseFile) data() iter.Seq[extent.Extent] {
	return func(yield func(extent.Extent) bool) {
		size := f.Size()
		for at := f.holes.NextData(0); at < size; {
			end := min(f.holes.EndOfData(at), size)
			if !yield(extent.Extent{Offset: at, Length: end - at}) {
				return
			}
			at = f.holes.NextData(end)
		}
	}
}

// IsHole reports whether an extent of a raw file is known to read as zeroes. ZFS may sync its pool before it
// answers, so it is better to read a short one.
func (i *Image) IsHole(e extent.Extent) bool {
	file, isRaw := i.content.(sparseFile)
	return isRaw && file.holes.NextData(e.Offset) >= e.End()
}

// RawFile returns the file of a raw image, or nil for any other.
func RawFile(i *Image) *os.File {
	if raw, isRaw := i.content.(sparseFile); isRaw {
		return raw.file
	}
	return nil
}
