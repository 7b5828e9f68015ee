package reduce

import (
	"fmt"
	"slices"
	"strings"

	"handoff/reduce/internal/codec"
	"handoff/reduce/internal/delta"
)

// A Delta is how a new block draws on old ones. Its value is part of the segment format.
type Delta uint8

// The deltas.
const (
	NoDelta Delta = iota
	// These three code a block against the base's block at the same offset.
	XOR
	XDelta3
	BSDiff
	// Similar compresses a segment with a dictionary of blocks like its own, from
	// anywhere in the bases and the history.
	Similar
)

var deltaNames = [...]string{"", "xor+", "xdelta3+", "bsdiff+", "similar+"}

var deltaAlgorithms = map[Delta]delta.Algorithm{XOR: delta.XOR, XDelta3: delta.VCDIFF, BSDiff: delta.BSDiff}

// A Codec is a compression algorithm. Its value is part of the segment format.
type Codec = codec.Codec

// The codecs.
const (
	None  = codec.None
	S2    = codec.S2
	Zstd  = codec.Zstd
	Gzip  = codec.Gzip
	Bzip2 = codec.Bzip2
	LZMA  = codec.LZMA
	// TPAQ mixes contexts. It is the strongest, and decodes as slowly as it encodes.
	TPAQ = codec.TPAQ
)

// HasLibLZMA reports whether the LZMA modes use liblzma here.
func HasLibLZMA() bool { return codec.HasLibLZMA() }

// A Mode is how one segment is coded. It is written like "zstd-2" or "xor+lzma-5".
type Mode struct {
	Delta Delta
	Codec Codec
	Level uint8
}

// InPaper reports whether a mode is one of the 108 of the original VM handoff.
func (m Mode) InPaper() bool { return m.Delta != Similar && m.Codec >= Gzip && m.Codec <= LZMA }

// Modes lists every mode that this host can encode. Any host can decode them all.
func Modes() (modes []Mode) {
	for d := range Delta(len(deltaNames)) {
		for id, c := range codec.All {
			for level := min(1, c.Levels); level <= c.Levels; level++ {
				m := Mode{d, Codec(id), level}
				if d == NoDelta || m.InPaper() || d == Similar && codec.TakesDictionary(m.Codec) {
					modes = append(modes, m)
				}
			}
		}
	}
	return modes
}

func (m Mode) takesPatches() bool { return m.Delta == NoDelta || m.Delta == Similar }

func (m Mode) known() bool { return int(m.Delta) < len(deltaNames) && int(m.Codec) < len(codec.All) }

func (m Mode) String() string {
	switch {
	case !m.known():
		return fmt.Sprintf("delta%d+codec%d", m.Delta, m.Codec)
	case m.Level == 0:
		return deltaNames[m.Delta] + codec.All[m.Codec].Name
	}
	return fmt.Sprintf("%s%s-%d", deltaNames[m.Delta], codec.All[m.Codec].Name, m.Level)
}

// ParseMode reads what String writes, in any letter case.
func ParseMode(name string) (Mode, error) {
	plain := strings.ToLower(strings.Join(strings.Fields(name), ""))
	plain = strings.TrimPrefix(plain, "none+")
	modes := Modes()
	if i := slices.IndexFunc(modes, func(m Mode) bool { return m.String() == plain }); i >= 0 {
		return modes[i], nil
	}
	return Mode{}, fmt.Errorf("unknown mode %q; "+
		"write none, s2, zstd-1 to 4, tpaq-1 or 2, or gzip, bzip2 or lzma with -1 to -9. "+
		"Before the last three may come xor+, xdelta3+ or bsdiff+; "+
		"before zstd, tpaq, or lzma where liblzma is at hand, similar+", name)
}
