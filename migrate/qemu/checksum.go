package qemu

import "hash/crc32"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Checksum sums up a whole stream. Digests vouch for the blocks on the link; this one shows
// that taking the stream apart and rebuilding it changed nothing either.
type Checksum struct {
	Length int64  `json:"length"`
	CRC    uint32 `json:"crc32c"`
}

func (c *Checksum) Write(data []byte) (int, error) {
	c.Length += int64(len(data))
	c.CRC = crc32.Update(c.CRC, castagnoli, data)
	return len(data), nil
}
