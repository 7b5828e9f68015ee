package image

import (
	"errors"

	"handoff/reduce"
	"handoff/storage/internal/extent"
	"handoff/storage/internal/hostfile"
)

var errNotEmpty = errors.New("not empty")

// IsEmpty reports whether replacing an image would lose nothing: it is all zeroes,
// or a qcow2 image with no data and no snapshots of its own.
func IsEmpty(path string) (bool, error) {
	file, err := Open(Layer{path, Raw})
	if err != nil {
		return false, err
	}
	defer file.Close()
	err = file.Scan(file.Data(), func(offset int64, data []byte) error {
		for _, block := range extent.SplitBlocks(offset, data) {
			if !reduce.IsZero(block) {
				return errNotEmpty
			}
		}
		return nil
	})
	if !errors.Is(err, errNotEmpty) {
		return err == nil, err
	}
	return !hostfile.IsDevice(path) && isEmptyQCOW2(path), nil
}

func isEmptyQCOW2(path string) bool {
	info, err := Inspect(Layer{path, QCOW2})
	if err != nil || info.Snapshots > 0 {
		return false
	}
	holdsData, err := HoldsData(Layer{path, QCOW2})
	return err == nil && !holdsData
}

// HoldsData reports whether an image of any format has data of its own.
func HoldsData(layer Layer) (bool, error) {
	extents, err := mapData("--image-opts", imageOptions(layer))
	return len(extents) > 0, err
}

// HidesBacking reports whether an overlay has data or zeroes of its own, which may hide its backing file's.
func HidesBacking(layer Layer) (bool, error) {
	own, err := Key("").OwnExtents(layer)
	return len(own) > 0, err
}

// OwnExtents returns where an overlay has data or zeroes of its own.
func (k Key) OwnExtents(layer Layer) (own []extent.Extent, err error) {
	ranges, err := mapImage(k.withOptions(imageOptions(layer))...)
	for _, r := range ranges {
		if r.Present == nil || *r.Present {
			own = append(own, extent.Extent{Offset: r.Start, Length: r.Length})
		}
	}
	return own, err
}
