package image

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"github.com/klauspost/compress/zstd"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"
	"github.com/lima-vm/go-qcow2reader/log"

	"handoff/storage/internal/extent"
)

// qcow2File mends two faults of go-qcow2reader: a compressed cluster can end a read
// early, and its extents can miss data in a backing file.
type qcow2File struct {
	*qcow2.Qcow2
	path string
}

func init() {
	log.SetWarnFunc(func(string) {}) // Its warnings add nothing, since qemu-img has checked the image.
	qcow2.SetDecompressor(qcow2.CompressionTypeZstd, func(r io.Reader) (io.ReadCloser, error) {
		decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	})
}

func (f qcow2File) ReadAt(data []byte, offset int64) (done int, err error) {
	for size := int(max(0, min(int64(len(data)), f.Size()-offset))); done < size; {
		n, err := f.Qcow2.ReadAt(data[done:size], offset+int64(done))
		done += n
		if n == 0 || err != nil && !errors.Is(err, io.EOF) {
			//nolint:errorlint // If it wrapped io.EOF, the caller would take it for the disk's end.
			return done, fmt.Errorf("read %s at %d: %v", f.path, offset+int64(done), err)
		}
	}
	if done < len(data) {
		return done, io.EOF
	}
	return done, nil
}

func (f qcow2File) data() iter.Seq[extent.Extent] {
	extents, err := mapData("-f", string(QCOW2), f.path)
	if err != nil {
		extents = []extent.Extent{{Offset: 0, Length: f.Size()}}
	}
	return slices.Values(extents)
}

func (f qcow2File) ownData() iter.Seq[extent.Extent] {
	ranges, err := mapImage("-f", string(QCOW2), f.path)
	if err != nil {
		return f.data()
	}
	return slices.Values(dataAmong(slices.DeleteFunc(ranges, func(r mappedRange) bool { return r.Depth > 0 })))
}

// A mappedRange is a range of an image, as `qemu-img map` describes it.
type mappedRange struct {
	Start, Length int64
	Zero          bool
	// Depth is 0 for the image itself, and counts its backing files from 1.
	Depth int
	// Present means that the image decides what is there. QEMU before 6.1 does not say.
	Present *bool
}

func mapImage(args ...string) (ranges []mappedRange, err error) {
	out, err := qemuImg(append([]string{"map", "--force-share", "--output=json"}, args...)...)
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(out, &ranges)
	return ranges, err
}

// mapData asks qemu-img where an image may hold other than zeroes.
func mapData(args ...string) ([]extent.Extent, error) {
	ranges, err := mapImage(args...)
	return dataAmong(ranges), err
}

func dataAmong(ranges []mappedRange) (extents []extent.Extent) {
	for _, r := range ranges {
		if n := len(extents); !r.Zero && n > 0 && extents[n-1].End() == r.Start {
			extents[n-1].Length += r.Length
		} else if !r.Zero {
			extents = append(extents, extent.Extent{Offset: r.Start, Length: r.Length})
		}
	}
	return extents
}
