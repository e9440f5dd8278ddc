"""Tianshou. Its policies take a Batch and rescale actions outside `forward`, so pass a function."""

import gymnasium as gym
import numpy as np
from check import TASK, check
from tianshou.algorithm import DDPG
from tianshou.algorithm.modelfree.ddpg import ContinuousDeterministicPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Batch, Collector, VectorReplayBuffer, to_numpy
from tianshou.env import DummyVectorEnv
from tianshou.exploration import GaussianNoise
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorDeterministic, ContinuousCritic
from tianshou.utils.torch_utils import policy_within_training_step

import aoi_gym

env = gym.make(TASK)
envs = DummyVectorEnv([lambda: gym.wrappers.TransformReward(gym.make(TASK), lambda r: r / 10)] * 4)
envs.seed(0)
actor = ContinuousActorDeterministic(
    preprocess_net=Net(state_shape=2, hidden_sizes=[32]), action_shape=1
)
policy = ContinuousDeterministicPolicy(
    actor=actor, exploration_noise=GaussianNoise(sigma=0.3), action_space=env.action_space
)
algorithm = DDPG(
    policy=policy,
    policy_optim=AdamOptimizerFactory(lr=1e-3),
    critic=ContinuousCritic(
        preprocess_net=Net(state_shape=2, action_shape=1, hidden_sizes=[64], concat=True)
    ),
    critic_optim=AdamOptimizerFactory(lr=5e-3),
    gamma=0.9,
    tau=0.05,
)
collector = Collector(algorithm, envs, VectorReplayBuffer(10_000, 4), exploration_noise=True)
collector.reset()
with policy_within_training_step(policy):
    for _ in range(1000):
        collector.collect(n_step=8)
        algorithm.update(collector.buffer, 128)


def waits(observations: np.ndarray) -> np.ndarray:
    return policy.map_action(to_numpy(policy(Batch(obs=observations, info={})).act))


score = aoi_gym.evaluate(envs, waits, through_wrappers=True)
check(score, env, policy.compute_action)
