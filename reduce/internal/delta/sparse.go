package delta

import (
	"encoding/binary"

	"handoff/reduce/internal/format"
)

// A gap of zeroes this short costs more to skip than to send.
const shortGap = 4

// appendSparse codes bytes that are mostly zero, as pairs of runs: so many zeroes,
// then so many bytes as they are.
func appendSparse(out, data []byte) []byte {
	for at := 0; at < len(data); {
		start := at
		for start < len(data) && data[start] == 0 {
			start++
		}
		end := start
		for i := start; i < len(data) && i-end < shortGap; i++ {
			if data[i] != 0 {
				end = i + 1
			}
		}
		out = binary.AppendUvarint(out, uint64(start-at))
		out = appendLiteral(out, data[start:end])
		at = end
	}
	return out
}

// readSparse fills data with what appendSparse coded.
func readSparse(in *format.Reader, data []byte) {
	clear(data)
	for len(data) > 0 && !in.Failed {
		zeroes := in.Unsigned(uint64(len(data)))
		data = readLiteral(in, data[zeroes:])
	}
}

// appendLiteral writes a length, and then the bytes as they are.
func appendLiteral(out, literal []byte) []byte {
	out = binary.AppendUvarint(out, uint64(len(literal)))
	return append(out, literal...)
}

// readLiteral copies such bytes to the start of data, and returns the rest of data.
func readLiteral(in *format.Reader, data []byte) []byte {
	length := in.Unsigned(uint64(len(data)))
	copied := copy(data, in.Bytes(length))
	return data[copied:]
}
