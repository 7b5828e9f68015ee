package codec

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"

	"github.com/ulikunitz/xz/lzma"
)

// A segment in an LZMA mode is a bare LZMA2 stream. liblzma writes one that is about a
// tenth smaller, and can start from a dictionary; Go alone can read either.

// lzmaTables is the most that an encoder takes for each byte of its window.
const lzmaTables = 14

func packLZMA(c *Compressor, level int, dictionary, plain []byte) ([]byte, error) {
	if HasLibLZMA() {
		return packLibLZMA(c.workspace(), level, dictionary, plain)
	}
	return packGoLZMA(level, plain)
}

func unpackLZMA(dictionary, packed, room []byte) ([]byte, error) {
	if HasLibLZMA() {
		return unpackLibLZMA(dictionary, packed, len(room))
	}
	return unpackGoLZMA(dictionary, packed, len(room))
}

// packGoLZMA has only the window to make its levels differ.
func packGoLZMA(level int, plain []byte) ([]byte, error) {
	return packStream(plain, func(w io.Writer) (*lzma.Writer2, error) {
		window := 1 << 20 * level * level / 81
		return lzma.Writer2Config{DictCap: max(window, 1<<16+level<<12)}.NewWriter2(w)
	})
}

// unpackGoLZMA feeds the dictionary in as chunks that were stored without compression.
func unpackGoLZMA(dictionary, packed []byte, size int) ([]byte, error) {
	const storedFirst, storedNext = 1, 2
	var stream []byte
	for chunk := range slices.Chunk(dictionary, 1<<16) {
		kind := byte(storedNext)
		if stream == nil {
			kind = storedFirst
		}
		stream = append(stream, kind)
		stream = binary.BigEndian.AppendUint16(stream, uint16(len(chunk)-1))
		stream = append(stream, chunk...)
	}
	stream = append(stream, packed...)
	r, err := lzma.Reader2Config{DictCap: lzmaWindow(dictionary, size)}.NewReader2(bytes.NewReader(stream))
	plain, err := unpackStream(make([]byte, len(dictionary)+size), r, err)
	if err != nil {
		return nil, err
	}
	return plain[len(dictionary):], nil
}

func lzmaWindow(dictionary []byte, size int) int { return max(len(dictionary)+size, lzma.MinDictCap) }
