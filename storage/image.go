package storage

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/klauspost/compress/zstd"
	"github.com/lima-vm/go-qcow2reader/image"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"
	"github.com/lima-vm/go-qcow2reader/image/raw"
	"golang.org/x/sys/unix"

	"handoff/reduce"
)

const (
	blockSize = reduce.BlockSize
	chunkSize = 1 << 20
)

// An Extent is a range of bytes.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// End returns the offset just past the extent.
func (e Extent) End() int64 { return e.Offset + e.Length }

// Chunks cuts an extent into pieces of at most 1 MiB.
func (e Extent) Chunks() iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for at := e.Offset; at < e.End() && yield(Extent{at, min(chunkSize, e.End()-at)}); at += chunkSize {
		}
	}
}

// An Image reads a disk as its guest would, through any backing files.
type Image struct{ content image.Image }

func init() {
	qcow2.SetDecompressor(qcow2.CompressionTypeZstd, func(r io.Reader) (io.ReadCloser, error) {
		decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	})
}

// OpenImage opens a disk for reading. As Raw, it gives any file's own bytes.
func OpenImage(layer Layer) (*Image, error) {
	chain, err := InspectChain(layer) // qemu-img vets the headers first
	if err != nil {
		return nil, err
	}
	file, err := openDisk(layer.Path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	var openNext image.OpenWithType
	openNext = func(r io.ReaderAt, _ image.Type) (image.Image, error) {
		file, isFile := r.(*os.File)
		if len(chain) == 0 || !isFile {
			return &raw.Raw{ReaderAt: r}, errors.New("its backing chain changed")
		}
		format := chain[0].Format
		if chain = chain[1:]; format == Raw {
			return sparseFile{&raw.Raw{ReaderAt: file}, file}, nil
		}
		opened, err := qcow2.Open(file, openNext)
		if err != nil {
			return &raw.Raw{ReaderAt: r}, err // the library closes it
		}
		return opened, nil
	}
	content, err := openNext(file, "")
	if err == nil {
		err = content.Readable()
	}
	if err != nil {
		content.Close()
		return nil, fmt.Errorf("read %s: %w", layer.Path, err)
	}
	return &Image{content}, nil
}

func fileImage(file *os.File) *Image { return &Image{sparseFile{&raw.Raw{ReaderAt: file}, file}} }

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
func (i *Image) Data() iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		size := i.Size()
		for at, next := int64(0), int64(0); at < size; at = next {
			next = min(size, at+1<<30)
			found, err := i.content.Extent(at, next-at)
			known := err == nil && found.Length > 0
			if known {
				next = min(next, at+found.Length)
			}
			if known && found.Zero && next-at >= blockSize {
				next = next / blockSize * blockSize
				continue
			}
			if next = roundUp(next, blockSize); !yield(Extent{at, next - at}) {
				return
			}
		}
	}
}

// Scan reads the extents in chunks. The data is valid until visit returns.
func (i *Image) Scan(extents iter.Seq[Extent], visit func(offset int64, data []byte) error) error {
	buffer := make([]byte, chunkSize)
	for extent := range extents {
		for chunk := range extent.Chunks() {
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

// blocks yields each block of data that lies at offset, with its number.
func blocks(offset int64, data []byte) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		for at := 0; at < len(data) && yield((offset+int64(at))/blockSize, data[at:min(len(data), at+blockSize)]); at += blockSize {
		}
	}
}

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

// sparseFile is a raw image that knows its holes, and may be a block device.
type sparseFile struct {
	*raw.Raw
	file *os.File
}

func (f sparseFile) Size() int64 {
	size, _ := f.file.Seek(0, io.SeekEnd) // it was seekable when inspected
	return size
}

func (f sparseFile) Extent(start, length int64) (image.Extent, error) {
	data, err := f.file.Seek(start, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return image.Extent{Start: start, Length: length, Zero: true}, nil
	}
	if err == nil && data > start {
		return image.Extent{Start: start, Length: min(length, data-start), Zero: true}, nil
	}
	hole, err := f.file.Seek(start, unix.SEEK_HOLE)
	if err != nil || hole <= start {
		hole = start + length
	}
	return image.Extent{Start: start, Length: min(length, hole-start), Allocated: true}, nil
}

// IsHole reports whether an extent is known to read as zeroes, without reading it.
func (i *Image) IsHole(e Extent) bool {
	found, err := i.content.Extent(e.Offset, e.Length)
	return err == nil && found.Zero && found.Length >= e.Length
}
