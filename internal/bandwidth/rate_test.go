package bandwidth

import "testing"

func TestRates(t *testing.T) {
	const refused = -1
	for text, want := range map[string]int64{
		"10mbit": 1_250_000, "10 Mbps": 1_250_000, "10 Mbit/s": 1_250_000, "10Mb/s": 1_250_000, "0.5 GBIT": 62_500_000,
		"2 MB/s": 2_000_000, "2MiB/s": 2 << 20, "300 kbytes/s": 300_000, "Unlimited": 0,
		"10": refused, "10M": refused, "10mbps": refused, "10 mb/s": refused, "10MBps": refused,
		"1,5 Mbit": refused, "1kbit": refused,
	} {
		var got Rate
		if err := got.UnmarshalText([]byte(text)); err != nil {
			got.BytesPerSecond = refused
		}
		if got.BytesPerSecond != want {
			t.Errorf("%q is %d bytes a second, want %d", text, got.BytesPerSecond, want)
		}
	}
}
