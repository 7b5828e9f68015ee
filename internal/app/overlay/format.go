// Package overlay stores a guest as its difference from a base, in one file.
package overlay

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"handoff/reduce"
	"handoff/storage"
)

// An overlay is a header, its Description as JSON, the reducer's segments, and the SHA-256
// of all those.
type header struct {
	Magic           [len(magic)]byte
	Version         uint16
	DescriptionSize uint16
}

const (
	magic = "HANDOFF OVERLAY\n"
	// Version 2 differs only in that it has segments in TPAQ. It has its own number so that 0.1.0, which lacks that
	// codec, can say why it cannot read the overlay.
	firstVersion, tpaqVersion = 1, 2

	memorySpace reduce.Space = 0
	diskSpace   reduce.Space = 1
)

// A Description says what an overlay holds, and what it needs.
type Description struct {
	Created time.Time `json:"created"`
	Mode    string    `json:"mode"`
	// Base is only a name to show. The base is found by BaseDisk and BaseMemory.
	Base       string            `json:"base"`
	BaseDisk   storage.ContentID `json:"base_disk_id"`
	BaseMemory storage.ContentID `json:"base_memory_id,omitempty"`
	DiskSize   int64             `json:"disk_bytes"`
	MemorySize int64             `json:"memory_bytes,omitempty"`
}

// Info is an overlay that has been checked.
type Info struct {
	Description
	Size int64 `json:"bytes"`
}

func versionFor(mode reduce.Mode) uint16 {
	if mode.Codec == reduce.TPAQ {
		return tpaqVersion
	}
	return firstVersion
}

// write calls segments to write the middle part.
func write(w io.Writer, version uint16, d Description, segments func(io.Writer) error) error {
	text, err := json.Marshal(d)
	if err != nil {
		return err
	}
	hash := sha256.New()
	both := io.MultiWriter(w, hash)
	opening := header{[len(magic)]byte([]byte(magic)), version, uint16(len(text))}
	if err := binary.Write(both, binary.BigEndian, opening); err != nil {
		return err
	}
	if _, err := both.Write(text); err != nil {
		return err
	}
	if err := segments(both); err != nil {
		return err
	}
	_, err = w.Write(hash.Sum(nil))
	return err
}

var errDamaged = errors.New("the overlay is cut short or damaged; copy it again")

// read checks all of an overlay, and returns its segments.
func read(file io.ReaderAt, size int64) (info Info, segments io.Reader, err error) {
	var head header
	err = binary.Read(io.NewSectionReader(file, 0, size), binary.BigEndian, &head)
	if err != nil || string(head.Magic[:]) != magic {
		return info, nil, errors.New("it is not an overlay; make one with `handoff overlay create`")
	}
	if head.Version != firstVersion && head.Version != tpaqVersion {
		return info, nil, fmt.Errorf("the overlay has format %d, and this release reads formats up to %d",
			head.Version, tpaqVersion)
	}
	start := int64(binary.Size(head)) + int64(head.DescriptionSize)
	end := size - sha256.Size
	if end < start {
		return info, nil, errDamaged
	}
	hash := sha256.New()
	sum := make([]byte, sha256.Size)
	text := make([]byte, head.DescriptionSize)
	_, hashErr := io.Copy(hash, io.NewSectionReader(file, 0, end))
	_, sumErr := file.ReadAt(sum, end)
	_, textErr := file.ReadAt(text, int64(binary.Size(head)))
	if err := cmp.Or(hashErr, sumErr, textErr); err != nil {
		return info, nil, err
	}
	info.Size = size
	if !bytes.Equal(hash.Sum(nil), sum) || json.Unmarshal(text, &info.Description) != nil ||
		min(info.DiskSize, info.MemorySize) < 0 || max(info.DiskSize, info.MemorySize) > storage.MaxDiskSize {
		return info, nil, errDamaged
	}
	return info, io.NewSectionReader(file, start, end-start), nil
}

// open checks an overlay, and gives it to use.
func open(path string, use func(Info, io.Reader) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	info, segments, err := read(file, stat.Size())
	if err == nil {
		err = use(info, segments)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// Inspect checks an overlay, and says what it holds.
func Inspect(path string) (info Info, err error) {
	err = open(path, func(checked Info, _ io.Reader) error {
		info = checked
		return nil
	})
	return info, err
}

// archive opens the contents of a base, and a file in dir for the history.
func archive(contents []storage.Indexed, dir string) (a reduce.Archive, closeAll func(), err error) {
	historyFile, err := storage.Scratch(dir)
	if err != nil {
		return a, nil, err
	}
	var indexes []*storage.Index
	closeAll = func() {
		for _, index := range indexes {
			index.Close()
		}
		historyFile.Close()
	}
	a.Spill = historyFile
	a.HistoryBlocks = reduce.MaxHistoryBlocks
	a.Origins = map[reduce.Space]int{}
	for i, content := range contents {
		index, err := content.Open()
		if err != nil {
			closeAll()
			return a, nil, fmt.Errorf("%w; add the base again under another name, "+
				"from the files that it was made of", err)
		}
		indexes = append(indexes, index)
		a.Bases = append(a.Bases, index)
		a.Origins[[]reduce.Space{diskSpace, memorySpace}[i]] = i
	}
	return a, closeAll, nil
}
