package main

import (
	"context"
	"sync"
	"time"

	"github.com/pingcap/kvproto/pkg/pdpb"
)

const logicalBits = 18

// clock hands out the cluster's timestamps.
type clock struct {
	mu     sync.Mutex
	last   int64
	ahead  time.Duration
	thawed chan struct{} // nil unless frozen
}

// allocate returns the last of count new timestamps.
func (c *clock) allocate(count uint32) *pdpb.Timestamp {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = max(c.last, time.Now().Add(c.ahead).UnixMilli()<<logicalBits) + int64(count)
	return &pdpb.Timestamp{Physical: c.last >> logicalBits, Logical: c.last & (1<<logicalBits - 1)}
}

func (c *clock) now() uint64 {
	now := c.allocate(1)
	return uint64(now.Physical<<logicalBits + now.Logical)
}

func (c *clock) advance(by time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ahead += by
}

func (c *clock) setFrozen(frozen bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if frozen && c.thawed == nil {
		c.thawed = make(chan struct{})
	} else if !frozen && c.thawed != nil {
		close(c.thawed)
		c.thawed = nil
	}
}

func (c *clock) awaitThaw(ctx context.Context) error {
	c.mu.Lock()
	thawed := c.thawed
	c.mu.Unlock()
	if thawed == nil {
		return nil
	}
	select {
	case <-thawed:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
