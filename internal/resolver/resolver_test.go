package resolver

import (
	"context"
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestASlowNameServerDelaysOnlyTheFirstDial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const slowness = 20 * time.Second
		answers := make(chan string, 3)
		cache := &Cache{LookUp: func(context.Context, string, string) ([]netip.Addr, error) {
			time.Sleep(slowness)
			address, err := netip.ParseAddr(<-answers)
			return []netip.Addr{address}, err
		}}
		expect := func(want string, limit time.Duration) {
			t.Helper()
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			connect := func(_ context.Context, address string) (string, error) { return address, nil }
			if got, err := Dial(ctx, cache, "edge:7460", connect, nil); got != want {
				t.Errorf("it dialled %q, with %v; want %q", got, err, want)
			}
			time.Sleep(slowness)
		}
		answers <- "192.0.2.1"
		answers <- "the name server has failed"
		answers <- "2001:db8::1"
		close(answers)
		expect("", 3*time.Second)
		expect("192.0.2.1:7460", time.Second)
		expect("192.0.2.1:7460", time.Second)
		expect("[2001:db8::1]:7460", time.Second)
	})
}

func TestEachAddressOfANameIsTried(t *testing.T) {
	cache := &Cache{LookUp: func(context.Context, string, string) ([]netip.Addr, error) {
		return []netip.Addr{netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("::ffff:192.0.2.1")}, nil
	}}
	connect := func(_ context.Context, address string) (string, error) {
		if address != "192.0.2.1:1" {
			return "", errors.New("there is no route")
		}
		return address, nil
	}
	if _, err := Dial(t.Context(), cache, "edge:1", connect, nil); err != nil {
		t.Error(err)
	}
}
