package main

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"sync"

	kv "github.com/pingcap/kvproto/pkg/kvrpcpb"
	"github.com/pingcap/kvproto/pkg/metapb"
	"github.com/tikv/client-go/v2/testutils"
	"github.com/tikv/client-go/v2/util/codec"
)

// regions is the cluster's layout. Every region has a peer on each store, in the order of the stores.
type regions struct {
	engine     *testutils.MockClient
	cluster    *testutils.MockCluster
	storeIDs   []uint64
	isUp       func(store int) bool
	splitBytes int
	loads      loads
	// A request holds this for reading, so that its region cannot split under it.
	layout    sync.RWMutex
	scattered int
}

func newRegions(splitBytes int, isUp func(store int) bool) (*regions, error) {
	engine, cluster, _, err := testutils.NewMockTiKV("", nil)
	if err != nil {
		return nil, err
	}
	stores, _, _, _ := testutils.BootstrapWithMultiStores(cluster, machineCount)
	for index, store := range stores {
		cluster.UpdateStoreAddr(store, engineAddress(index))
	}
	return &regions{engine: engine, cluster: cluster, storeIDs: stores, isUp: isUp, splitBytes: splitBytes}, nil
}

// The engine tells the stores apart by made-up addresses.
func engineAddress(store int) string {
	return fmt.Sprint("store", store)
}

// bounds gives a region's first key and its end, which is empty for the last region.
func bounds(region *metapb.Region) (start, end []byte) {
	_, start, _ = codec.DecodeBytes(region.StartKey, nil)
	_, end, _ = codec.DecodeBytes(region.EndKey, nil)
	return start, end
}

func (r *regions) of(key []byte) *metapb.Region {
	region, _, _, _ := r.cluster.GetRegionByKey(codec.EncodeBytes(nil, key))
	return region
}

func (r *regions) holds(id uint64, key []byte) bool {
	region, _ := r.cluster.GetRegion(id)
	start, end := bounds(region)
	return bytes.Compare(key, start) >= 0 && (len(end) == 0 || bytes.Compare(key, end) < 0)
}

func (r *regions) leaderOf(id uint64) (store int, region *metapb.Region) {
	region, leader := r.cluster.GetRegion(id)
	return slices.IndexFunc(region.Peers, func(peer *metapb.Peer) bool { return peer.Id == leader }), region
}

// nextUp gives the first store after this one that is up, or else this one.
func (r *regions) nextUp(store int) int {
	for step := 1; step < machineCount; step++ {
		if next := (store + step) % machineCount; r.isUp(next) {
			return next
		}
	}
	return store
}

// split leaves both halves with the same leader, unless the new one is scattered.
func (r *regions) split(key []byte, scatter bool) {
	r.layout.Lock()
	defer r.layout.Unlock()
	leader, region := r.leaderOf(r.of(key).Id)
	if start, _ := bounds(region); bytes.Equal(start, key) {
		return
	}
	if scatter {
		r.scattered = r.nextUp(r.scattered)
		leader = r.scattered
	}
	peers := r.cluster.AllocIDs(machineCount)
	r.cluster.Split(region.Id, r.cluster.AllocID(), key, peers, peers[leader])
}

func (r *regions) rows(start, end []byte) []testutils.MVCCPair {
	return r.engine.MvccStore.Scan(start, end, math.MaxInt, math.MaxUint64, kv.IsolationLevel_RC, nil)
}

// splitIfLarge cuts a region after each splitBytes once it has half as much again
// (tikv: components/raftstore/src/coprocessor/split_check/size.rs).
func (r *regions) splitIfLarge(id uint64) {
	region, _ := r.cluster.GetRegion(id)
	start, end := bounds(region)
	var cuts [][]byte
	total, piece := 0, 0
	for _, row := range r.rows(start, end) {
		size := len(row.Key) + len(row.Value)
		if piece > 0 && piece+size > r.splitBytes {
			cuts, piece = append(cuts, row.Key), 0
		}
		total, piece = total+size, piece+size
	}
	if total >= r.splitBytes*3/2 {
		for _, key := range cuts {
			r.split(key, false)
		}
	}
}

// moveLeaders hands each region whose leader is on a chosen store to the next store that is up.
func (r *regions) moveLeaders(isChosen func(store int) bool) {
	r.layout.Lock()
	defer r.layout.Unlock()
	for _, each := range r.cluster.GetAllRegions() {
		if leader, region := r.leaderOf(each.Meta.Id); isChosen(leader) {
			r.cluster.ChangeLeader(region.Id, region.Peers[r.nextUp(leader)].Id)
		}
	}
}

// setLeader has a store lead the region of a key, or all regions if that is empty.
func (r *regions) setLeader(store int, key []byte) {
	r.layout.Lock()
	defer r.layout.Unlock()
	for _, each := range r.cluster.GetAllRegions() {
		if len(key) == 0 || r.holds(each.Meta.Id, key) {
			r.cluster.ChangeLeader(each.Meta.Id, each.Meta.Peers[store].Id)
		}
	}
}

type regionReport struct {
	ID     uint64 `json:"id"`
	Start  []byte `json:"start"`
	End    []byte `json:"end"`
	Leader int    `json:"leader"`
	load
}

// report lists the regions in order.
func (r *regions) report() (all []regionReport) {
	r.layout.RLock()
	defer r.layout.RUnlock()
	for _, each := range r.cluster.GetAllRegions() {
		leader, region := r.leaderOf(each.Meta.Id)
		start, end := bounds(region)
		all = append(all, regionReport{region.Id, start, end, leader, r.loads.of(region.Id)})
	}
	slices.SortFunc(all, func(one, other regionReport) int { return bytes.Compare(one.Start, other.Start) })
	return all
}
