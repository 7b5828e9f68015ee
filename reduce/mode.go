package reduce

import (
	"fmt"
	"strings"
)

// A Codec is a compression algorithm. Its value is part of the segment format.
type Codec uint8

// The codecs.
const (
	None Codec = iota
	S2
	Zstd
)

// A Mode is how one segment is coded.
type Mode struct {
	Codec Codec
	Level uint8
}

// DefaultMode keeps a 25 Mbit/s link full with one core.
var DefaultMode = Mode{Zstd, 4}

// Modes lists every mode.
func Modes() []Mode {
	var modes []Mode
	for id, c := range codecs {
		for level := min(1, c.levels); level <= c.levels; level++ {
			modes = append(modes, Mode{Codec(id), level})
		}
	}
	return modes
}

func (m Mode) String() string {
	if int(m.Codec) >= len(codecs) {
		return fmt.Sprintf("codec%d", m.Codec)
	}
	if m.Level == 0 {
		return codecs[m.Codec].name
	}
	return fmt.Sprintf("%s-%d", codecs[m.Codec].name, m.Level)
}

// ParseMode reads what String writes, in any letter case.
func ParseMode(name string) (Mode, error) {
	var names []string
	for _, mode := range Modes() {
		if strings.EqualFold(strings.TrimSpace(name), mode.String()) {
			return mode, nil
		}
		names = append(names, mode.String())
	}
	return Mode{}, fmt.Errorf("unknown mode %q; the modes are %s", name, strings.Join(names, ", "))
}
