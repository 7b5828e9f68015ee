// Package pattern defines the pages that the lab's guest writes and checks.
package pattern

import "encoding/binary"

const (
	// PageSize is the size of a page, in memory and on disk.
	PageSize = 4096
	// Magic opens every page, so that a test can find one from outside.
	Magic = "labpage!"

	headerSize = 32
	lineSize   = 32
)

// Page names one version of one page. No two versions have the same content.
type Page struct {
	Region     uint64
	Address    uint64
	Generation uint64
}

// Fill writes the page's content to buf. A quarter of each line is noise, so
// that it compresses about 4 to 1, as a Debian guest's new pages do.
func (p Page) Fill(buf []byte) {
	copy(buf, Magic)
	binary.LittleEndian.PutUint64(buf[8:], p.Region)
	binary.LittleEndian.PutUint64(buf[16:], p.Address)
	binary.LittleEndian.PutUint64(buf[24:], p.Generation)
	state := mix(mix(mix(p.Region)+p.Address) + p.Generation)
	for at := headerSize; at < PageSize; at += lineSize {
		state = mix(state)
		binary.LittleEndian.PutUint64(buf[at:], state)
		binary.LittleEndian.PutUint64(buf[at+8:], p.Region)
		binary.LittleEndian.PutUint64(buf[at+16:], p.Address)
		binary.LittleEndian.PutUint64(buf[at+24:], p.Generation)
	}
}

func mix(x uint64) uint64 {
	x = (x + 0x9e3779b97f4a7c15) * 0xd1342543de82ef95
	return x ^ x>>29
}
