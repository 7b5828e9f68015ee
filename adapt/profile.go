package adapt

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"time"

	"handoff/reduce"
)

const profileVersion = 1

// A Cost is what a mode does to new bytes. Workloads differ widely in their costs, but
// little in how one mode compares with another.
type Cost struct {
	// P is the encoder's CPU time, and D the decoder's, in nanoseconds a byte.
	P float64 `json:"p"`
	D float64 `json:"d"`
	// R is the output's size over the input's.
	R float64 `json:"r"`
}

// CostOf returns the cost of work that has been done.
func CostOf(work reduce.ModeStats) Cost {
	return Cost{
		P: ratio(work.DeltaCPU+work.PackCPU, work.Bytes),
		D: ratio(work.DecodeTime, work.Decoded),
		R: ratio(work.Packed, work.Bytes),
	}
}

func ratio[N time.Duration | int64](amount N, bytes int64) float64 {
	return float64(amount) / float64(max(bytes, 1))
}

// A Profile is the cost of each mode on one workload.
type Profile map[reduce.Mode]Cost

type storedProfile struct {
	Version int             `json:"version"`
	Modes   map[string]Cost `json:"modes"`
}

//go:embed profile.json
var builtIn []byte

// BuiltIn returns the profile that docs/performance.md describes.
func BuiltIn() (Profile, error) { return ParseProfile(builtIn) }

// ParseProfile reads what Encode wrote. It leaves out modes that this host lacks.
func ParseProfile(text []byte) (Profile, error) {
	var stored storedProfile
	if err := json.Unmarshal(text, &stored); err != nil {
		return nil, explainJSON(err)
	}
	if stored.Version != profileVersion {
		return nil, fmt.Errorf("the profile has format %d, and this release reads format %d",
			stored.Version, profileVersion)
	}
	profile := Profile{}
	for _, mode := range reduce.Modes() {
		cost, listed := stored.Modes[mode.String()]
		if listed && min(cost.P, cost.D, cost.R) <= 0 {
			return nil, fmt.Errorf("the costs of mode %s must be above zero", mode)
		} else if listed {
			profile[mode] = cost
		}
	}
	if len(profile) == 0 {
		return nil, errors.New("the profile has no modes")
	}
	return profile, nil
}

// explainJSON rewords the one error of package json that names Go's types.
func explainJSON(err error) error {
	wrong, isWrongType := errors.AsType[*json.UnmarshalTypeError](err)
	if !isWrongType {
		return err
	}
	wanted := "an object in braces"
	switch wrong.Type.Kind() {
	case reflect.Int:
		wanted = "a whole number"
	case reflect.Float64:
		wanted = "a number"
	}
	return fmt.Errorf("near byte %d: %s must be %s", wrong.Offset, cmp.Or(wrong.Field, "the profile"), wanted)
}

// Encode writes one line for each mode.
func (p Profile) Encode() []byte {
	text := fmt.Appendf(nil, `{"version": %d, "modes": {`, profileVersion)
	separator := ""
	for _, mode := range reduce.Modes() {
		if cost, listed := p[mode]; listed {
			text = fmt.Appendf(text, "%s\n  %q: ", separator, mode)
			text = fmt.Appendf(text, `{"p": %.4g, "d": %.4g, "r": %.4f}`, cost.P, cost.D, cost.R)
			separator = ","
		}
	}
	return append(text, "\n}}\n"...)
}
