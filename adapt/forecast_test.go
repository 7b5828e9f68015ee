package adapt

import (
	"testing"
	"time"

	"handoff/reduce"
)

func TestForecastShrinksNoNoise(t *testing.T) {
	profile, err := BuiltIn()
	if err != nil {
		t.Fatal(err)
	}
	const size, bandwidth = 8 << 20, 100_000
	tried := reduce.Mode{Delta: reduce.Similar, Codec: reduce.Zstd, Level: 2}
	forecast := func(packed, stored int64) Forecast {
		work := reduce.ModeStats{
			Segments: 8, Bytes: size, AfterDelta: size, Packed: packed, Stored: stored, PackCPU: 80 * time.Millisecond,
		}
		return NewController(profile, Policy{Decoders: 2}, 2).Forecast(tried, work, bandwidth)
	}
	if text := forecast(size/4, 0); text.Shrink > 0.9 {
		t.Errorf("text gives %+v", text)
	}
	if noise := forecast(size, size); noise.Shrink != 1 || noise.Time < size/bandwidth*time.Second {
		t.Errorf("noise gives %+v", noise)
	}
}
