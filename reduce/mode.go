package reduce

import (
	"fmt"
	"slices"
	"strings"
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

// A Codec is a compression algorithm. Its value is part of the segment format.
type Codec uint8

// The codecs.
const (
	None Codec = iota
	S2
	Zstd
	Gzip
	Bzip2
	LZMA
	// TPAQ mixes contexts. It is the strongest, and decodes as slowly as it encodes.
	TPAQ
)

func (c Codec) takesDictionary() bool { return c == Zstd || c == TPAQ || c == LZMA && HasLibLZMA() }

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
	for delta := range Delta(len(deltaNames)) {
		for id, c := range codecs {
			for level := min(1, c.levels); level <= c.levels; level++ {
				m := Mode{delta, Codec(id), level}
				if delta == NoDelta || m.InPaper() || delta == Similar && m.Codec.takesDictionary() {
					modes = append(modes, m)
				}
			}
		}
	}
	return modes
}

func (m Mode) takesPatches() bool { return m.Delta == NoDelta || m.Delta == Similar }

func (m Mode) known() bool { return int(m.Delta) < len(deltaNames) && int(m.Codec) < len(codecs) }

func (m Mode) String() string {
	switch {
	case !m.known():
		return fmt.Sprintf("delta%d+codec%d", m.Delta, m.Codec)
	case m.Level == 0:
		return deltaNames[m.Delta] + codecs[m.Codec].name
	}
	return fmt.Sprintf("%s%s-%d", deltaNames[m.Delta], codecs[m.Codec].name, m.Level)
}

// ParseMode reads what String writes, in any letter case.
func ParseMode(name string) (Mode, error) {
	plain := strings.TrimPrefix(strings.ToLower(strings.Join(strings.Fields(name), "")), "none+")
	modes := Modes()
	if i := slices.IndexFunc(modes, func(m Mode) bool { return m.String() == plain }); i >= 0 {
		return modes[i], nil
	}
	return Mode{}, fmt.Errorf("unknown mode %q; write none, s2, zstd-1 to 4, tpaq-1 or 2, or gzip, bzip2 or lzma with -1 to -9. "+
		"Before the last three may come xor+, xdelta3+ or bsdiff+; before zstd, tpaq, or lzma where liblzma is at hand, similar+", name)
}
