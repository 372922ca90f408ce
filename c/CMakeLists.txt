cmake_minimum_required(VERSION 3.13)
project(flockopt C)

add_library(flockopt flockopt.c)
target_include_directories(flockopt PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_features(flockopt PRIVATE c_std_99)
# Fused multiply-adds would round differently from the Python package.
target_compile_options(flockopt PRIVATE -ffp-contract=off -fno-strict-aliasing -fwrapv)
target_link_libraries(flockopt PUBLIC m)
