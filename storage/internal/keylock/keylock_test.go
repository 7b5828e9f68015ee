package keylock

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyTheSameKeyWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var locks Locks
		lock := func(key string, timeout time.Duration) (func(), error) {
			ctx, cancel := context.WithTimeout(t.Context(), timeout)
			defer cancel()
			return locks.Lock(ctx, key)
		}
		isIdle := func() (isCalled bool) {
			locks.IfIdle(func() { isCalled = true })
			return isCalled
		}
		unlock, err := lock("a", time.Second)
		if err != nil || isIdle() {
			t.Fatalf("the first lock gave %v, and idle is %t", err, isIdle())
		}
		time.AfterFunc(time.Minute, unlock)
		unlockOther, err := lock("b", time.Second)
		if err != nil {
			t.Fatal("another key:", err)
		}
		unlockOther()
		if _, err := lock("a", time.Second); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("a key that is locked gave %v", err)
		}
		unlockAgain, err := lock("a", time.Hour)
		if err != nil {
			t.Fatal("after it was unlocked:", err)
		}
		unlockAgain()
		if !isIdle() {
			t.Error("a key is still locked")
		}
	})
}
