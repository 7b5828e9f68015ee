package release

import "testing"

func TestEarlierReleasesGetTheirNumbers(t *testing.T) {
	for reported, want := range map[string]string{
		"0.20261221.0509+f87863c":            "0.1.0",
		"0.20261224.2319+a999f2a":            "0.2.0",
		"v0.0.0-20261224231931-a999f2afacbc": "0.2.0",
		"0.20261223.1200+1234567":            "older than 0.3.0",
		"(devel)":                            "older than 0.3.0",
		"":                                   "older than 0.3.0",
		"0.3.0":                              "0.3.0",
		"0.4.0+site1":                        "0.4.0+site1",
	} {
		if got := Name(reported); got != want {
			t.Errorf("%q is called %q, want %q", reported, got, want)
		}
	}
}
