package round

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"handoff/storage"
)

const (
	// mostSpooled is also the most that a guest may change during the pass that makes a point.
	mostSpooled = 1 << 30
	// mostPieces bounds the spool's memory.
	mostPieces = 1 << 18
)

// A spool has what was read from one capture, until it has been sent. Its file has no name.
type spool struct {
	file        *encryptedFile
	size, limit int64
	// pieces has a list for each disk, in the order of their offsets.
	pieces [][]piece
	count  int
}

// A piece lies within one chunk of a disk.
type piece struct {
	storage.Extent
	// at is where it lies in the file, or -1 if it is all zeroes.
	at int64
}

// openSpool takes at most a quarter of the free space.
func openSpool(dir string, disks int, limit int64) (*spool, error) {
	free, _, err := storage.FreeSpace(dir)
	if err != nil {
		return nil, err
	}
	file, err := openEncryptedFile(dir)
	if err != nil {
		return nil, err
	}
	return &spool{file: file, limit: min(limit, free/4), pieces: make([][]piece, disks)}, nil
}

func (s *spool) close() { s.file.close() }

func (s *spool) isFull() bool { return s.count > 0 && s.size >= s.limit || s.count >= mostPieces }

// add takes nil for zeroes.
func (s *spool) add(disk int, extent storage.Extent, data []byte) error {
	added := piece{extent, -1}
	if data != nil {
		added.at = s.size
		if err := s.file.write(added.at, data); err != nil {
			return fmt.Errorf("spool the guest's changes: %w", err)
		}
		s.size += extent.Length
	}
	s.pieces[disk] = append(s.pieces[disk], added)
	s.count++
	return nil
}

// A spooledDisk reads the pieces of one disk.
type spooledDisk struct {
	file   *encryptedFile
	pieces []piece
}

// Read takes an extent within one piece.
func (d spooledDisk) Read(offset int64, data []byte) error {
	i, _ := slices.BinarySearchFunc(d.pieces, offset+1, func(p piece, end int64) int { return cmp.Compare(p.End(), end) })
	if i == len(d.pieces) || offset < d.pieces[i].Offset || offset+int64(len(data)) > d.pieces[i].End() {
		return errors.New("the spool lacks a block")
	}
	if d.pieces[i].at < 0 {
		clear(data)
		return nil
	}
	return d.file.read(d.pieces[i].at+offset-d.pieces[i].Offset, data)
}
